"""KNN + Taylor linearization, by Pineda, Pérez-Ruiz and Morales: `kt-ac` and `kt-dc`."""
