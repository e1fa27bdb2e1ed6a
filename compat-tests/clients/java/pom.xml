<!-- The jars for the Java programs, one set per profile. scripts/clients.sh fetches them into target/. -->
<project xmlns="http://maven.apache.org/POM/4.0.0">
  <modelVersion>4.0.0</modelVersion>
  <groupId>anabranch</groupId>
  <artifactId>clients</artifactId>
  <version>1</version>
  <packaging>pom</packaging>
  <dependencies>
    <dependency>
      <groupId>org.slf4j</groupId>
      <artifactId>slf4j-simple</artifactId>
      <version>1.7.36</version>
    </dependency>
  </dependencies>
  <profiles>
    <profile>
      <id>java-3</id>
      <dependencies>
        <dependency>
          <groupId>org.apache.kafka</groupId>
          <artifactId>kafka-clients</artifactId>
          <version>3.9.2</version>
        </dependency>
      </dependencies>
    </profile>
    <profile>
      <id>java-4</id>
      <dependencies>
        <!-- It brings kafka-clients of the same version. -->
        <dependency>
          <groupId>org.apache.kafka</groupId>
          <artifactId>kafka-streams</artifactId>
          <version>4.4.0</version>
        </dependency>
      </dependencies>
    </profile>
  </profiles>
</project>
