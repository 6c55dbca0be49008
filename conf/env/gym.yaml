# Any Gymnasium environment: env=gym env.id=CartPole-v1
id: ???
