include: [frontier_paper, frontier_spantini2019, frontier_lorenz63]
