# %% [markdown]
# # Lesson 2: What a KL ball holds, and its worst member
#
# **Question.** The radius of a KL ball is a number of *nats*, the unit of that divergence.
# Which laws does it let in, and which of them hurts most?
#
# Between zero-mean Gaussians, with the nominal covariance $\hat\Sigma$ in $d$ dimensions,
#
# $$\mathrm{KL} = \tfrac12 (\operatorname{tr} X - \log\det X - d),$$
#
# where $X$ is $\Sigma$ in coordinates that make $\hat\Sigma$ the identity.
#
# A linear controller's cost is $\operatorname{tr}(F \Sigma)$ for some $F \succeq 0$. With a
# multiplier $\tau$ on the radius, the Lagrangian is stationary at
#
# $$\Sigma = \left(\hat\Sigma^{-1} - 2 F / \tau\right)^{-1},$$
#
# and $\tau$ is the number that spends the whole radius. Let us find it, and ask the toolkit too.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.stats

import drlqg_cvx as dr

nominal, radius = np.array([[1.0, 0.3], [0.3, 0.5]]), 0.5
ball = dr.KLBall(nominal, radius)
f = np.array([-0.4, 1.0])
F = np.outer(f, f)  # this cost sees the noise along f only


def tilted(tau):
    return np.linalg.inv(np.linalg.inv(nominal) - 2 * F / tau)


least = 2 * f @ nominal @ f  # below this, the tilted matrix is no covariance
tau = scipy.optimize.brentq(lambda x: ball.divergence(tilted(x)) - radius, 1.01 * least, 100)
worst = ball.best_response(F)
print(f"tau = {tau:.4f}; the cost rises from {f @ nominal @ f:.3f} to {f @ worst @ f:.3f}")
assert np.allclose(worst, tilted(tau))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
ratios = np.linspace(0.02, 5, 300)
divergences = dr.KLBall([[1.0]], radius).divergence(ratios[:, None, None])
left.plot(ratios, divergences, color="#0072B2")
left.axhline(radius, color="k", linestyle="--", label="the radius")
left.fill_between(
    ratios, divergences, radius, where=divergences <= radius, color="0.9", label="the ball"
)
left.set(xlabel="variance over the nominal one", ylabel="KL (nats)", title="One dimension")
left.legend(frameon=False)


def ellipse(sigma):
    angles = np.linspace(0, 2 * np.pi, 200)
    return np.linalg.cholesky(sigma) @ [np.cos(angles), np.sin(angles)]


H, rng = np.linalg.cholesky(nominal), np.random.default_rng(0)
factors = H @ (np.eye(2) + 0.5 * rng.standard_normal((150, 2, 2)))
members = [sigma for sigma in factors @ factors.mT if ball.divergence(sigma) <= radius]
for i, sigma in enumerate(members):
    right.plot(*ellipse(sigma), color="0.8", linewidth=0.5, label="" if i else "members")
right.plot(*ellipse(nominal), "--", color="#0072B2", linewidth=2, label="nominal")
right.plot(*ellipse(worst), color="#D55E00", linewidth=2, label="worst")
right.arrow(0, 0, *f, head_width=0.08, color="k", zorder=3)
right.text(*(f + np.array([-0.25, 0.08])), "f")
right.set(aspect="equal", xlabel="entry 0", ylabel="entry 1", title="Two dimensions")
right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
figure.savefig("lesson2_ball.png")

assert all(f @ sigma @ f <= f @ worst @ f for sigma in members)

# %% [markdown]
# **What to notice.** The ball is lopsided: half a nat lets a variance triple, or fall to a sixth,
# but never reach zero. It measures ratios, so a radius does not depend on the noise's units. The
# worst member does not inflate everything: it spends the whole radius on widening the noise as
# seen along `f`.
#
# ## Exercise 1
#
# The ball also holds laws that are not Gaussian. How far is a Laplace law from the Gaussian with
# the same variance? Could a Laplace law be the worst member?
#
# **Answer.** 0.072 nats: the difference of their entropies. The cost sees only the variance, and
# for a given variance the Gaussian is nearest to the nominal. A Laplace law wastes 0.072 nats on
# its shape, and has less left for its size. That is why the worst member is Gaussian.

# %%
shape = scipy.stats.norm.entropy() - scipy.stats.laplace.entropy(scale=np.sqrt(0.5))


def largest_variance(budget):
    return dr.KLBall([[1.0]], budget).best_response([[1.0]])[0, 0]


gaussian, laplace = largest_variance(radius), largest_variance(radius - shape)
print(f"shape: {shape:.4f} nats; largest variance: Gaussian {gaussian:.3f}, Laplace {laplace:.3f}")
law = scipy.stats.laplace(scale=np.sqrt(laplace / 2))
divergence = law.expect(lambda x: law.logpdf(x) - scipy.stats.norm.logpdf(x), lb=-50, ub=50)
assert np.isclose(divergence, radius)
assert laplace < gaussian

# %% [markdown]
# ## Exercise 2
#
# The nominal says that the second entry has no noise at all, and the cost sees only that entry.
# What is the worst case in a KL ball of radius 100? And in a Wasserstein ball of radius 0.5?
#
# **Answer.** Zero, and 0.25. A law that does what the nominal rules out is infinitely far in KL,
# so a KL ball never leaves the nominal's range. The Wasserstein distance only measures how far
# mass is moved. If you doubt a zero in your model, do not put a KL ball around it.

# %%
flat, second = np.diag([1.0, 0.0]), np.diag([0.0, 1.0])
in_kl = dr.KLBall(flat, 100).best_response(second)[1, 1]
in_wasserstein = dr.WassersteinBall(flat, 0.5).best_response(second)[1, 1]
print(f"variance of the second entry: KL {in_kl:g}, Wasserstein {in_wasserstein:g}")
assert in_kl == 0
assert np.isclose(in_wasserstein, 0.25)
