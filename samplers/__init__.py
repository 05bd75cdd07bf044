"""How a state moves: the Gibbs sweep, its steps and their tuning."""
