"""What a U-Net is taught, and how it is then used. Each process is one module."""
