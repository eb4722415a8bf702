"""Three factories share a supply of steel and of power. Each is a Block, and the two supplies are coupling rows."""

import numpy as np

import daskdecomp as ddc

# For two products at each factory: the profit, the steel and power used, and the hours taken.
profit = np.array([[5, 4], [3, 6], [7, 2]])
uses = np.array([[[2, 1], [1, 2]], [[1, 3], [1, 1]], [[3, 1], [2, 1]]])
hours = np.array([[2, 1], [1, 3], [4, 1]])

blocks = [
    ddc.Block(ddc.Linear(-profit[k]), coupling=uses[k], bounds=(0, None), constraints=([hours[k]], None, 10))
    for k in range(3)
]
problem = ddc.Problem.from_blocks(blocks, upper=[24, 21])
result = ddc.solve(problem)

print(problem)
print(result)
for k in range(3):
    print(f"Factory {k} makes {result.block(k).round(2)}")
print(f"One more unit of steel or of power is worth {-result.prices.round(3)}")
