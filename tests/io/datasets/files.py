"""Three rows of three classes, from which tests write their files."""

SCORES = [[0.7, 0.2, 0.1], [0.33, 0.33, 0.33], [0.1, 0.3, 0.6]]
A, B, C = (",".join(map(str, row)) for row in SCORES)
CLASSES = [1, 0, 1]
SETS = [[0, 2], [], [1]]
MASKS = [[1, 0, 1], [0, 0, 0], [0, 1, 0]]
