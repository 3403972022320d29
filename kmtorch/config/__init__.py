"""Settings, dotted names and methods. Only `flat`, `configure` and `methods` import torch."""
