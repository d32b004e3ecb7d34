"""Cluster trees and their boxes: geometry alone, with no kernel."""
