"""What every other package needs: errors, argument checks, threads and workers."""
