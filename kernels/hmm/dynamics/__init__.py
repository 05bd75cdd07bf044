"""From the linear predictors of each open-population model to the rates of `counts`, and back."""
