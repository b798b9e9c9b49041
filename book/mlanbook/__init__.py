"""What the chapters share, installed so that each runs in any folder.

It is no part of the library, and may change with the book.
"""
