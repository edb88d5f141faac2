"""The parts of `bench/run soak`."""
