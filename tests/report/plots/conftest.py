import io

import pytest


@pytest.fixture
def drawn():
    """Renders a figure, and gives every text on it as a reader sees it."""
    from matplotlib.text import Text

    def drawn(figure):
        figure.savefig(io.BytesIO(), format="png", dpi=40)
        return [text.get_text().replace(r"\$", "$") for text in figure.findobj(Text) if text.get_visible()]

    return drawn
