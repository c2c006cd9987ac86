"""The objects that users hold. They check arguments, delegate, and label the answer."""
