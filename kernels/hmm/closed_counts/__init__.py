"""The closed N-mixture likelihood, with N summed out and no bound on it.

Let q = Π(1 − p_j) be the chance that an animal is never seen. In falling factorials,
Π C(N, y_j) = Σ c_k N(N − 1)…(N − k + 1), where k, the number of distinct animals seen, runs from
max y to Σ y. The factorial moments of N are known, so the infinite sum over N is a finite one over k:

    Poisson:            exp(−λ(1 − q)) Σ c_k uᵏ,                with u = λq
    negative binomial:  (r / d)ʳ Σ c_k uᵏ r(r + 1)…(r + k − 1),  with d = r + λ(1 − q), u = λq / d

each times Π (p_j / (1 − p_j))^y_j. Given k, the N − k unseen are Poisson(u), or negative binomial with
size r + k and mean (r + k) u. Throughout, r = 0 stands for the Poisson.

`short_sums` takes the sites with few terms side by side, and `long_sums` the others one by one.
Tabulating c costs (Σ y)², so `direct` sums the rest over N itself. That is the same formula with
k = N, c_N = Π C(N, y_j) / N!, 1 in place of 1 − q, and none unseen.
"""
