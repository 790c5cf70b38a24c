"""KNN + Taylor: "Beyond the Neural Fog", by Pineda, Pérez-Ruiz and Morales."""
