"""Each approximation's error against shooting, over δ and A, as the table in docs/asymptotics.md."""

import twistjax as tj

METHODS = ("harmonic_balance", "perturbation", "polynomial", "averaging")

if __name__ == "__main__":
    print(
        f"| δ | A | pitchfork ω | {' | '.join(f'`{method}`' for method in METHODS)} | `mean_speed` | `optimal_delta` |"
    )
    print("|---" * 9 + "|")
    for delta in (0.05, 0.1, 0.2, 0.3):
        for amplitude in (0.01, 0.1, 0.5, 1.0):
            car = tj.Twistcar(delta=delta, amplitude=amplitude)
            exact = tj.find_bifurcation(car, "pitchfork", "omega", tolerance=1e-6).value
            ratios = [tj.asymptotics.pitchfork_frequency(car, method, throw=False) / exact for method in METHODS]
            ratios.append(tj.asymptotics.mean_speed(car) / tj.symmetric_orbit(car).mean["v"])
            ratios.append(tj.asymptotics.optimal_delta(car) / tj.optimal_delta(car).system.delta)
            print(
                f"| {delta} | {amplitude} | {exact:.4f} | "
                f"{' | '.join(f'{100 * (ratio - 1):+.2f}' for ratio in ratios)} |"
            )
