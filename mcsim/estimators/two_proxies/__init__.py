"""Hu, Huang and Sasaki: proxies that have errors of their own."""
