"""Hager and Zhang's inexact multi-block ADMM (Comput. Optim. Appl., 2019)."""
