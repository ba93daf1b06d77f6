"""Corpora, their cache, rooms, mixtures and the LightningDataModule."""
