"""Tests of what an analysis assumes. One that fails withholds the verdict of similarity."""
