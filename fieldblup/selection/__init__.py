"""The automatic model, on arrays. Maps, series and secondary variables all take the same five steps.

1. `candidates/` lists the models that are worth trying.
2. `fits` estimates the parameters of each.
3. `holdouts/` withholds values, and gives a fitted model's errors at them.
4. `comparison` picks the winner.
5. `calibration` sets the width of its intervals from the same errors.

`pipeline` takes a candidate through these steps, and `choices/` says for each kind of job which candidates meet which
hold-out. Every number that is a judgement stands in `settings`. Labels are left to `labelled/auto/`.
"""
