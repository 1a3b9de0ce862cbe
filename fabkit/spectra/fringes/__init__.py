"""The fringes of a thin film, from a spectrum in any unit and under any smooth lamp."""
