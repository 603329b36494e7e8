"""The experiments of the paper, behind `sionna-mbdf reproduce`. Nothing here is public API.

The titles are here so that the command can list them without loading a backend.
"""

TITLES = {
    "ordering": "Optimal and suboptimal ordering: 4×4 QPSK, known channel",
    "branches": "The number of branches L: 4×4 QPSK, known channel",
    "adaptive-qpsk": "RLS after 50 pilots: 8×8 QPSK, block fading",
    "adaptive-16qam": "RLS after 50 pilots: 8×8 16-QAM, block fading",
    "jakes": "RLS after 50 pilots: 8×8 16-QAM, Jakes fading at 1e-4 cycles per slot",
    "coded": "Iterative decoding of the (7,5) code: 8×8 16-QAM, RLS, Jakes fading at 1e-4",
    "exit": "EXIT chart: 10×10 16-QAM, known channel, 12 dB",
    "complexity": "Cost of hard decisions: 16-QAM, 8 dB, a new channel for every vector",
    "diversity": "Diversity: 3×3 16-QAM, known channel",
    "stages": "BER by stream across stages, rank 1 the strongest: 4×4 16-QAM, 16 dB, L=4",
    "beta": "The feedback weight β: 4×4 16-QAM, 12 dB, L=4",
    "shortcuts": "Filter iterations and the choice of a branch: 4×4 16-QAM, β=1, known channel",
}
