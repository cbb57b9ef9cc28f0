"""Plain nn.Modules, one architecture a file. They know nothing of Lightning or files."""
