include: [synthetic, lennard_jones, lorenz96_linear, lorenz96_cubic]
