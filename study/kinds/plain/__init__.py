"""The code of `function` and `imported`, whose variables are known only once their results arrive."""
