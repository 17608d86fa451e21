"""Exact search: scans, trees and posting lists."""
