"""Input: validate the data, describe the noise, and measure their scale."""
