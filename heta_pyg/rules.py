"""A run keeps the rules that it began with, so code that a new rule changes asks which ones are in force.

1. Release 0.1.0: classification only, where any output may win. Splits are not stratified, the first of equally
   accurate models is the best, and the default length is ten epochs. A table's keys count only as they are written,
   and no row is taken for units or totals. Recipes keep IGB's journals and conferences at every size.
2. Today's.
"""

FIRST_RULES, CURRENT_RULES = 1, 2
