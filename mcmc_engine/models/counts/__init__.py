"""What the models of open populations share: their periods, and their sites as chains of counts."""
