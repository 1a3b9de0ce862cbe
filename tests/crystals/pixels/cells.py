"""Cells whose complete gaps at ε = 11.56 are known from another finite-element code, over the whole zone."""

DUMBBELL = [
    "#.....####", ".......###", "........##", ".........#", "..........",
    "..........", "#.........", "##........", "###.......", "####.....#",
]  # fmt: skip
DUMBBELL_GAP = (0.4400, 0.4889)
DUMBBELL_PATH_GAP = (0.4235, 0.4936)
"""What the path Γ–M–K–Γ alone suggests."""

CORNER_CONTACT = [
    "..........", ".....##...", ".....##...", ".....####.", ".....####.",
    ".####.....", ".####.....", "...##.....", "...##.....", "..........",
]  # fmt: skip

BELOW = {"TE": 1, "TM": 2}
