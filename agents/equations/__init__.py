"""From a frame's readings and switch states to the rows of an area's model.

`Metering` applies the rules. Their arrays have the frame as first axis, or 1 where all agree.
"""
