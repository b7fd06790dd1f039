"""What is observed of the infections. Each kind of signal is one class, and the dynamics know none of them."""
