"""What a set can do beyond `project`, `cut` and `maximize`.

Each file holds one small base class, which a set inherits to say that it can, and the function through
which everyone else asks. The function also says what stands in for a set that cannot.
"""
