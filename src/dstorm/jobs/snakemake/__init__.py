"""What the Snakefile and its rules ask of dstorm."""
