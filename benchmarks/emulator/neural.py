"""Sequential neural posterior estimation in four rounds with the default network. It needs `pip install sbi`."""

import numpy as np

ROUNDS = 4


def posterior_scores(simulate, observed, size, budget, seed, draws):
    """Return draws of `size` parameters that are standard normal under their prior, and which `simulate` takes.

    The network sees the asinh of the summaries, as a few large counts would otherwise set its scale.
    """
    import torch
    from sbi.inference import NPE

    torch.manual_seed(seed)
    torch.set_num_threads(1)

    def tensor(summaries):
        return torch.as_tensor(np.arcsinh(summaries), dtype=torch.float32)

    prior = proposal = torch.distributions.MultivariateNormal(torch.zeros(size), torch.eye(size))
    inference = NPE(prior, show_progress_bars=False)
    for _ in range(ROUNDS):
        scores = proposal.sample((budget // ROUNDS,))
        summaries = tensor(simulate(scores.double().numpy()))
        inference.append_simulations(scores, summaries, proposal=proposal).train()
        proposal = inference.build_posterior().set_default_x(tensor(observed))
    return proposal.sample((draws,), show_progress_bars=False).double().numpy()
