"""A network of a user's own, for ``acoustic.hybrid.network``."""

import torch


class Recurrent(torch.nn.Module):
    def __init__(self, dim):
        super().__init__()
        self.layer = torch.nn.LSTM(dim, 8, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, features, lengths):
        return self.layer(features)[0]
