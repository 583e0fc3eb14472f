"""Teaching by pointing: the patches that a user marks, and what is learnt from them."""
