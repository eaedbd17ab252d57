"""Reading back what a plot shows."""


def labelled(ax, label):
    """The one artist with this legend label."""
    (artist,) = [each for each in ax.get_children() if each.get_label() == label]
    return artist


def remarks(ax):
    return [text.get_text() for text in ax.texts]
