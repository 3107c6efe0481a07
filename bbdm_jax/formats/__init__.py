"""Files as scans. Each format is one module, and no other package tells formats apart."""
