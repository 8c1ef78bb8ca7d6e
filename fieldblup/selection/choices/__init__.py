"""The steps put together for each kind of job: `maps`, `series`, and a map with `secondary` variables.

Each module says what is known of its job, which candidates meet which hold-out, and what the notes tell the user.
"""
