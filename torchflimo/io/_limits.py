"""The largest inputs that are read. Past these, a file is refused and not left to run for hours."""

LONGEST_LINE = 64_000_000  # characters: a million numbers with all their digits take 25 million
MOST_COLUMNS = 1_000_000
MOST_ROWS = 100_000_000  # of a table
MOST_SITES = 4_000_000_000  # of a sync file or a VCF: more than the bases of the human genome
MOST_CELLS = 500_000_000  # of the array that a long table is spread over
MOST_LINES_AT_A_POSITION = 1000  # in a row; a few arise where sites are split by allele
LARGEST_COUNT = 2**31 - 1
