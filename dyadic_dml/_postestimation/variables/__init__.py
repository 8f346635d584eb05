"""What a formula's variables are, and how the design changes when one of them does.

A *factor* is a piece of a formula's code, such as ``np.log(dist)``. A *variable* is what an average
effect changes: a column of the data, a *step* such as ``x > 0`` or ``np.floor(x)``, or a *gap* such
as ``abs(age_i - age_j)``.

`replay` runs a factor's code again, and `shapes` tells steps and gaps by their values. `places`
lists the variables and finds where each stands. `changes` works out how the design's columns move
with one, taking derivatives from `slopes`. `identified` is the way in: it keeps the changes whose
effects the fit identifies, with the help of `redundant`. `settings` reads the values of ``at=``.

Users' numbers depend on every rule here, so a change to one is a change to released behaviour.
"""
