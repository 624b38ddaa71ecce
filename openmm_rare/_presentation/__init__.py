"""The forms in which a method shows its result. They import nothing slow, so that `status` is quick."""
