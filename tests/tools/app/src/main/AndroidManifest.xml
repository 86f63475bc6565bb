<manifest package="org.example">
  <application/>
</manifest>
