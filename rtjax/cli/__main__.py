"""``python -m rtjax.cli``, for where the ``rtjax`` script is not on the path."""

from rtjax.cli import main

if __name__ == "__main__":
    main()
