"""A network that stays in PyTorch runs in blocks, and gives what it gives in one piece."""

import torch
from torch import nn

from torchflimo._landscape import Process


class Wide(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.lengths = nn.Conv1d(1, 64, 3), []

    def forward(self, y, dose):
        self.lengths.append(len(y))
        features = self.layer(y[:, None]).tanh().mean(-1)
        return {"first": features[:, 0] + dose, "others": features[:, 1:3]}


def test_blocks_change_no_summary():
    network, generator = Wide(), torch.Generator().manual_seed(0)
    y, dose = torch.randn(7, 30, 50, generator=generator), torch.arange(7.0)
    with torch.no_grad():
        found = Process(lambda theta, R: R, network, 50).summarise(y, {"dose": dose})
        assert max(network.lengths) < 7 * 30 / 2
        whole = network(y.flatten(0, 1), dose.repeat_interleave(30))
    expected = torch.cat([whole["first"][:, None], whole["others"]], 1)
    torch.testing.assert_close(found.flatten(0, 1), expected)
