"""What several test modules share: problem generators, independent checks, and the emulated GPU."""
