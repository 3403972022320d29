"""The score that ranks the candidates, and the confidence, status and trace of the winner."""
