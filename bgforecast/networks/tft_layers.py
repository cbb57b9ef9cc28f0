"""The parts of the Temporal Fusion Transformer (Lim et al. 2021)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class GatedSkip(nn.Module):
    """LayerNorm(skip + GLU(values)): a closed gate skips whatever made `values`."""

    def __init__(self, hidden: int, dropout: float, outputs: int | None = None) -> None:
        super().__init__()
        outputs = outputs or hidden
        self.dropout = nn.Dropout(dropout)
        # Two layers, since splitting the narrow rows of one is several times slower on a CPU.
        self.value = nn.Linear(hidden, outputs)
        self.gate = nn.Linear(hidden, outputs)
        self.norm = nn.LayerNorm(outputs)

    def forward(self, values: Tensor, skip: Tensor) -> Tensor:
        """values (…, hidden) and skip (…, outputs) -> (…, outputs)."""
        values = self.dropout(values)
        return self.norm(skip + self.value(values) * self.gate(values).sigmoid())


class GatedResidual(nn.Module):
    """The gated residual network. Left out, `inputs` and `outputs` are `hidden`."""

    def __init__(self, hidden: int, dropout: float, inputs: int | None = None, outputs: int | None = None) -> None:
        super().__init__()
        inputs = inputs or hidden
        outputs = outputs or hidden
        self.first = nn.Linear(inputs, hidden)
        self.second = nn.Linear(hidden, hidden)
        self.gate = GatedSkip(hidden, dropout, outputs)
        self.skip = nn.Identity() if inputs == outputs else nn.Linear(inputs, outputs)

    def forward(self, values: Tensor, condition: Tensor | None = None) -> Tensor:
        """(…, inputs) -> (…, outputs); `condition` broadcasts to (…, hidden)."""
        inner = self.first(values)
        if condition is not None:
            inner = inner + condition
        return self.gate(self.second(functional.elu(inner)), self.skip(values))


class LimSelection(nn.Module):
    """Variable selection as Lim et al. define it.

    Each variable is embedded in `width` numbers. One gated residual network turns all embeddings into softmax weights,
    and each variable's own widens its embedding to `hidden`. The result is the weighted sum of those.
    """

    def __init__(self, variables: int, width: int, hidden: int, dropout: float, conditioned: bool) -> None:
        super().__init__()
        self.embed_weight = nn.Parameter(torch.empty(variables, width).uniform_(-1, 1))
        self.embed_bias = nn.Parameter(torch.empty(variables, width).uniform_(-1, 1))
        self.transforms = nn.ModuleList(GatedResidual(width, dropout, outputs=hidden) for _ in range(variables))
        self.select = GatedResidual(hidden, dropout, inputs=variables * width, outputs=variables)
        self.condition = nn.Linear(hidden, hidden, bias=False) if conditioned else None

    def weights(self, values: Tensor, condition: Tensor | None = None) -> Tensor:
        """values (…, variables) -> (variables, points), summing to 1 at each point."""
        return self._weights(self._embed(values), condition).flatten(0, -2).t()

    def forward(self, values: Tensor, condition: Tensor | None = None) -> Tensor:
        """(…, variables) -> (…, hidden); `condition` broadcasts to the latter."""
        embedded = self._embed(values)
        transformed = [transform(each) for transform, each in zip(self.transforms, embedded.unbind(-2), strict=True)]
        weights = self._weights(embedded, condition)
        return (torch.stack(transformed, dim=-2) * weights.unsqueeze(-1)).sum(dim=-2)

    def _embed(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1) * self.embed_weight + self.embed_bias

    def _weights(self, embedded: Tensor, condition: Tensor | None) -> Tensor:
        if self.condition is not None:
            condition = self.condition(condition)
        return self.select(embedded.flatten(-2), condition).softmax(dim=-1)


class VariableSelection(nn.Module):
    """A lighter selection: a softmax-weighted sum of variables, each transformed by a gated network of its own.

    Those networks are `width` wide and run as one batched product; the weighted sum also widens them to `hidden`.
    Their outputs and the widening are bounded, so that a variable can gain influence only through its weight. The
    bound is soft, where the paper's layer norm would erase the size of a single number.
    """

    def __init__(self, variables: int, width: int, hidden: int) -> None:
        super().__init__()
        self.embed_weight = nn.Parameter(torch.randn(variables, width, 1))
        self.embed_bias = nn.Parameter(torch.empty(variables, width, 1).uniform_(-1, 1))
        self.value = nn.Parameter(torch.randn(variables, width, width) / width**0.5)
        self.gate = nn.Parameter(torch.randn(variables, width, width) / width**0.5)
        self.widen = nn.Linear(variables * width, hidden)
        self.select_inner = nn.Linear(variables, hidden)
        self.select = nn.Linear(hidden, variables)
        nn.init.zeros_(self.select.weight)
        nn.init.zeros_(self.select.bias)

    def weights(self, values: Tensor, condition: Tensor | None = None) -> Tensor:
        """values (…, variables) -> (variables, points), summing to 1 at each point."""
        inner = self.select_inner(values)
        if condition is not None:
            inner = inner + condition
        return self.select(functional.elu(inner)).flatten(0, -2).t().contiguous().softmax(dim=0)

    def forward(self, values: Tensor, condition: Tensor | None = None) -> Tensor:
        """(…, variables) -> (…, hidden); `condition` broadcasts to the latter."""
        # Points go last, where the long axis lets element-wise kernels vectorise.
        columns = values.flatten(0, -2).t().contiguous().unsqueeze(1)
        embedded = self.embed_weight * columns + self.embed_bias
        inner = functional.elu(embedded)
        transformed = embedded + torch.bmm(self.value, inner) * torch.bmm(self.gate, inner).sigmoid()
        bound = (transformed.square().mean(dim=1, keepdim=True) + 1).rsqrt()
        # Even weights leave the signal's size alone, however many variables there are.
        weighted = transformed * (bound * values.shape[-1] * self.weights(values, condition).unsqueeze(1))
        hidden, narrow = self.widen.weight.shape
        widening = functional.normalize(self.widen.weight, dim=0) * (hidden / narrow) ** 0.5
        summed = functional.linear(weighted.flatten(0, 1).t(), widening, self.widen.bias)
        return summed.reshape(*values.shape[:-1], hidden)


class InterpretableAttention(nn.Module):
    """Causal attention whose heads share their values, so that their mean says which steps mattered."""

    def __init__(self, hidden: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.size = hidden // heads
        self.query = nn.Linear(hidden, hidden)
        self.key = nn.Linear(hidden, hidden, bias=False)
        self.value = nn.Linear(hidden, self.size)
        self.output = nn.Linear(self.size, hidden)

    def forward(self, sequence: Tensor, last: int) -> Tensor:
        """sequence (steps, batch, hidden) -> (last, batch, hidden), for its last steps."""
        steps = sequence.shape[0]
        query = self.query(sequence[-last:]).unflatten(2, (self.heads, self.size)).permute(1, 2, 0, 3)
        key = self.key(sequence).unflatten(2, (self.heads, self.size)).permute(1, 2, 0, 3)
        value = self.value(sequence).transpose(0, 1).unsqueeze(1).repeat(1, self.heads, 1, 1)
        visible = torch.ones(last, steps, dtype=torch.bool, device=sequence.device).tril(steps - last)
        attended = functional.scaled_dot_product_attention(query, key, value, attn_mask=visible)
        return self.output(attended.mean(dim=1).transpose(0, 1))
