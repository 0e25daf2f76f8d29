"""The efficient estimator of Chen, Sant'Anna and Xie (2025)."""
