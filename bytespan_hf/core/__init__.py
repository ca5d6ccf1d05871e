"""What every stage may use: errors, limits, progress, safe output, our binary files, threads and kernel helpers."""
