"""What the Gaussian filters, ``ekf`` and ``mixture``, share."""
