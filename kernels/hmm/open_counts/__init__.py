"""Hidden Markov chains of counts: N_t = Binomial(M_t−1, ω) + Poisson(μ(M_t−1)), with M_t = N_t − R_t.

R_t animals are removed, and the M_t that stay are counted with binomial error. `likelihood` sums N out
and `draws` samples it. Both pick a method for each batch of eight sites, from the rates alone:

- small populations go through every state from 0, one site to a SIMD lane (`batched`, with the steps of
  `passes` and `poisson_steps`);
- under linear dynamics, if few animals are counted, generating functions need no range (`lineages`);
- other large ones go site by site, through a strided window around the mass (`windowed`).

`moments` guesses the range of N. A method that has one checks it against the exact posterior, and widens it.
The last two methods are kernels of their own, which only the studies that need them compile.
"""
