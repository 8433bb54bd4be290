"""The experiments of Yoon and Kim's paper, set against its published values."""
