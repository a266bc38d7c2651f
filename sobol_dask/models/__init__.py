"""Call a function or a program in a process of its own, and check what comes back.

That process imports this folder, so its modules import little more than NumPy.
"""
