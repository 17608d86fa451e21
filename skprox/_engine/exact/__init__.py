"""Exact search: scans, trees and postings. ``choice`` says which of them suits a space."""
