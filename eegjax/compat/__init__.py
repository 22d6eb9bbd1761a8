"""Code that only files from older releases need. It imports nothing else of eegjax."""
